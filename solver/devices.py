"""Whether a GPU that torch can see is also one that it can use."""

import torch


def gpu_fault(device: str = "cuda") -> str | None:
    """Try a small least-squares step on a card, and return the error, if there is one.

    Torch counts cards that its build has no code for, or whose driver or memory is out of reach.
    """
    try:
        for dtype in (torch.float32, torch.float64):
            matrix = torch.eye(8, dtype=dtype, device=device).tanh()
            torch.linalg.cholesky(matrix.T @ matrix).sum().item()
    except Exception as error:  # noqa: BLE001 (torch raises several kinds, even AssertionError)
        return str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
    return None
