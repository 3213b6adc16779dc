"""Compiled implementation of autograd's backward pass through the start, a solve, its directions and a step.

`d_x` is the gradient of the loss in x, in torch's convention: for Y = AB, d_A gains d_Y Bᴴ and d_B gains Aᴴ d_Y. Each
function undoes its namesake from the last line to the first, and adds to the gradients that it is given.
"""
