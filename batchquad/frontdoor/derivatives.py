def gradient(*a):
    raise NotImplementedError
