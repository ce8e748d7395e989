import jax
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)

# Examples share their shapes, so that each property compiles once.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
