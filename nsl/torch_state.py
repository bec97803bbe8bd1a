"""The solver counts on torch's defaults, and the user's program may have changed them."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def torch_defaults() -> Iterator[None]:
    """Run under torch's default settings, and put the user's back however the block ends."""
    with ExitStack() as undo:
        undo.callback(torch.set_num_threads, torch.get_num_threads())
        # torch has no getter for this, but it is a flag of the processor, which Python obeys too.
        undo.callback(torch.set_flush_denormal, sys.float_info.min / 2 == 0)
        undo.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float32)
        if torch.is_inference_mode_enabled():
            undo.enter_context(torch.inference_mode(False))
        undo.enter_context(torch.enable_grad())
        if torch.get_default_device().type != "cpu":
            undo.enter_context(torch.device("cpu"))
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                undo.enter_context(torch.autocast(device, enabled=False))
        # `set_float32_matmul_precision` would round the fit's products to three digits.
        for backend in (torch.backends.mkldnn, torch.backends.cuda):
            products = backend.matmul
            if products.fp32_precision not in ("none", "ieee"):
                undo.callback(setattr, products, "fp32_precision", products.fp32_precision)
                products.fp32_precision = "ieee"
        yield
