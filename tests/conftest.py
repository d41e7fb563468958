import os

import jax
import matplotlib

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# The problems here are tiny, so nearly all the time goes into compiling.
jax.config.update("jax_disable_most_optimizations", True)
matplotlib.use("agg")
os.environ["JAXSPLIT_CACHE"] = "off"
