"""Returns freed memory to the operating system."""

import ctypes
import gc
import sys


def release() -> None:
    """Collect garbage, and have the C library return its free pages if it can.

    glibc serves arrays of up to 32 MB from heaps that it seldom shrinks. If successive solves have
    arrays of different sizes, a third of the process's memory can be free pages in those heaps.
    """
    gc.collect()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
