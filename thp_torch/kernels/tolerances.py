"""The numbers of support/precision.py for the lanes' precision, as constants that numba can compile in."""

from thp_torch.support.precision import DOUBLE, SINGLE

from .simd.lanes import IS_SINGLE

_OWN = SINGLE if IS_SINGLE else DOUBLE
TINY = _OWN.tiny
ROUNDING = _OWN.rounding
NO_PHASE = _OWN.no_phase
NULL_EIGENVALUE = _OWN.null_eigenvalue
TIE_BREAK = _OWN.tie_break
PARALLEL = _OWN.parallel
SILENT = _OWN.silent
MOST_DELAY = _OWN.most_delay
LEAST_RIDGE = _OWN.least_ridge
SMALLEST = 1e-36 if IS_SINGLE else 1e-300  # near the end of the normal numbers
NOISE_FLOOR = max(DOUBLE.tiny, SMALLEST)  # in the caller's units, where TINY need not be small
PURE = 1 - (1e-4 if IS_SINGLE else 1e-9)  # the trace of A² from which one more squaring leaves a projector
