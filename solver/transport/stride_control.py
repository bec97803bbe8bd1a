"""The length of each characteristic's next stride."""

import torch
from torch import Tensor

SAFETY = 0.85
# A stride with this many times the error allowed may have met a jump in the velocity. The jump is
# then found by halving, which takes far fewer strides than ordinary control does.
SEVERE = 30.0
# An accepted stride with this much error was limited by the flow itself, not by a jump.
NATURAL = 0.02
# A stride shorter than this share of the trace is always accepted.
SHORTEST = 1e-9
# One jump costs up to this many severe rejections. A point that meets more than one for each
# ordinary stride is chattering along the jump, and is followed more and more coarsely.
REJECTIONS_PER_JUMP = 20
COARSEST = 0.05
# A stride below this share of an ordinary one counts as a severe rejection too. An ordinary one
# is the longest so far, but at least this share of the trace.
STALLED, SLOWEST = 1e-4, 1e-2
# A coarse trace crosses a jump with a stride of this share of its longest.
COARSE = 0.25


class StrideControl:
    """Error control for the characteristics that are still under way. All tensors are (N,)."""

    def __init__(self, like: Tensor, span: float, longest: float, coarse: bool) -> None:
        self._span, self._longest, self._coarse = span, longest, coarse
        self._lengths = torch.full_like(like, span)
        self._room = torch.full_like(like, torch.inf)  # to the end of a severe rejection
        self._fine = torch.zeros_like(like)  # the length that would cross a jump there
        self._best = torch.zeros_like(like)  # the longest stride accepted
        self._floor = torch.full_like(like, SHORTEST * span)
        self._rejections = torch.zeros_like(like)  # severe, since a stride was accepted
        self.rough = torch.zeros_like(like, dtype=torch.bool)
        """Whether a characteristic has crossed a jump."""

    def propose(self, left: Tensor) -> Tensor:
        """Return the lengths to try, given the time that is left."""
        towards = torch.where(self._room > 2 * self._fine, self._room / 2, self._fine)
        lengths = torch.maximum(torch.minimum(self._lengths, towards), self._floor)
        return torch.minimum(lengths.clamp_max(self._longest), left)

    def judge(self, length: Tensor, error: Tensor, left: Tensor) -> Tensor:
        """Tell which strides are good, given their errors as multiples of the tolerance."""
        good = (error <= 1) | (length <= self._floor)
        self._lengths = length * (SAFETY * error.clamp_min(1e-9) ** -0.2).clamp(0.2, 5)
        severe = ~good & (error > SEVERE)
        self._best = torch.maximum(self._best, length * good)
        self._room = torch.where(severe, length, self._room - length * good)
        self._fine = torch.where(severe, length / error, self._fine)
        passed = self._room <= 0
        self._lengths = torch.where(passed, torch.maximum(self._lengths, self._best), self._lengths)
        self._room.masked_fill_(passed | (good & (error > NATURAL)), torch.inf)
        usual_length = self._best.clamp_min(SLOWEST * self._span)
        forced = good & (error > 1)
        self._rejections += (severe & (self._best > 0)) | forced | (length < STALLED * usual_length)
        self.rough |= (self._rejections > 1) | forced
        if self._coarse:
            self._floor = torch.maximum(self._floor, COARSE * self._best * (self._rejections > 0))
            return good
        usual = 2 + (self._span - left) / usual_length
        excess = (self._rejections / REJECTIONS_PER_JUMP - usual).clamp(0, 3)
        self._floor = torch.maximum(self._floor, COARSEST * usual_length * (excess / 3) ** 4)
        return good

    def keep(self, rows: Tensor) -> None:
        """Forget every characteristic but these."""
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(self, name, value[rows])
