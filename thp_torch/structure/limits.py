"""The limits within which a design survives being rounded to the caller's precision."""

import torch

# Loading of TᴴT and FFᴴ: keeps W and P small enough to survive rounding to the caller's precision.
RIDGE = {torch.complex64: 1e-7, torch.complex128: 1e-13}
SAFE_SNR = 1e6  # of a user's whole channel: below it, that loading keeps the rounding to complex64 harmless
LEAST_GAIN = 1e-12  # a linear stream below this gain carries nothing, and has no bias to remove
