"""How often XLA has compiled in this process since this module was imported."""

import jax

_events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: _events.append(event))


def count_compilations():
    return sum(event.endswith("backend_compile_duration") for event in _events)
