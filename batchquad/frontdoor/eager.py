def prepare(f, inputs, options, why):
    raise NotImplementedError
