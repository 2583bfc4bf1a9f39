"""Rules to chains: builders, queueing models, closed forms and studies."""

__all__: list[str] = []
