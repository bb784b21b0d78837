Plan = object


def plan(f, inputs, options, gradient=()):
    try:
        from batchquad.api.plan import plan
    except ImportError:
        from batchquad.api.called import CalledPlan

        return CalledPlan(f, inputs, options, None)
    return plan(f, inputs, options, gradient)
