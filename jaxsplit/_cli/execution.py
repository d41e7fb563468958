"""A command's settings for JAX, its warnings, and its exit status."""

import errno
import importlib
import logging
import warnings
from typing import Any

import jax
from threadpoolctl import threadpool_limits

from .._errors import InputError, JaxsplitWarning, SimulationError
from .._pictures.style import own_style
from .cache import Cache
from .terminal import say

DONE, FAILED, BAD_INPUT = 0, 1, 2


class _Told(logging.Handler):
    """What the library says of long work, before it starts."""

    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), error=True)


def execute(name: str, arguments: dict[str, Any]) -> int:
    jax.config.update("jax_enable_x64", True)
    cache, seen = Cache(), set()
    command = getattr(importlib.import_module(f".{name}", __package__), name)

    def show_once(message: Any, *_: Any) -> None:
        if not cache.explains(str(message)) and str(message) not in seen:
            seen.add(str(message))
            say(f"Warning: {message}", error=True)

    # BLAS's idle threads would spin on the cores that compile and step.
    with warnings.catch_warnings(), threadpool_limits(1, "blas"), own_style():
        warnings.simplefilter("always", JaxsplitWarning)
        warnings.filterwarnings("always", "Error (reading|writing) persistent")
        warnings.showwarning = show_once  # type: ignore[assignment]
        log, told = logging.getLogger("jaxsplit"), _Told()
        log.setLevel(logging.INFO)
        log.addHandler(told)
        try:
            command(**arguments)
        except InputError as error:
            return _fail(str(error), BAD_INPUT)
        except SimulationError as error:
            return _fail(str(error), FAILED)
        except KeyboardInterrupt:
            return _fail("Interrupted.", FAILED)
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            what = "The disk is full" if full else "A file could not be used"
            resume = " A checkpoint that was written is intact; continue with --resume."
            return _fail(
                f"{what}: {error}. Fix that and try again.{resume * (name == 'run')}", FAILED
            )
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
                raise
            return _fail('Out of memory. Use a coarser mesh, or the solver "chebyshev".', FAILED)
        finally:
            log.removeHandler(told)
            cache.close()
    return DONE


def _fail(message: str, status: int) -> int:
    say(f"Error: {message}", error=True)
    return status
