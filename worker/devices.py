"""The device that a worker solves on."""

from dataclasses import dataclass

import structlog

from worker.settings import StartupError

log = structlog.stdlib.get_logger(__name__)

MEND = "Check the driver, and that torch is a CUDA build for this card, or use --device cpu."


@dataclass(frozen=True)
class Gpus:
    """How many cards torch sees, and why it cannot use the one that is wanted."""

    count: int
    fault: str | None = None


def find_gpus(wanted: str) -> Gpus:
    """Loads torch. Only the wanted card is tried, since trying one takes some of its memory."""
    import torch

    from solver.devices import gpu_fault

    count = torch.cuda.device_count()
    if wanted == "cpu" or _index(wanted) >= count:
        return Gpus(count)
    return Gpus(count, gpu_fault(f"cuda:{_index(wanted)}"))


def choose_device(wanted: str, gpus: Gpus) -> str:
    """The torch device for the `device` setting."""
    if wanted == "auto":
        if gpus.fault:
            log.warning("the GPU is unusable, so jobs run on the CPU", reason=gpus.fault, mend=MEND)
        return "cuda" if gpus.count and not gpus.fault else "cpu"
    if wanted != "cpu" and (gpus.fault or _index(wanted) >= gpus.count):
        cause = f"cannot use it: {gpus.fault}" if gpus.fault else f"sees {gpus.count} GPUs"
        raise StartupError(f"The device {wanted} was asked for, but torch {cause}. {MEND}")
    return wanted


def _index(wanted: str) -> int:
    return int(wanted.partition(":")[2] or 0)
