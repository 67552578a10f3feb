"""Checking an estimate that may have failed against that of a sturdier receiver, the *witness*.

Where too few rows are known, the other rows fit any Hb and seem to confirm it. AMP then ends far from the truth with
small variances. The witness's posterior gives the true error, and how much of each element's estimate is worth keeping.
"""

from dataclasses import replace

import torch

from rismp_torch.numerics.tensors import abs2, positive
from rismp_torch.priors import Belief
from rismp_torch.problem.answer import Answer


def _judged(own: Belief, witness: Belief, axis: int) -> Belief:
    """Shrink each vector along ``axis`` to its least error under the ``witness``, and return it with that error."""
    shared = torch.linalg.vecdot(own.mean, witness.mean, dim=axis).real.unsqueeze(axis)
    kept = (shared / positive(abs2(own.mean).sum(axis, keepdim=True))).clamp(0, 1)
    mean = own.mean * kept
    return Belief(mean, witness.var + abs2(mean - witness.mean))


def as_witnessed(answer: Answer, witness: Answer, known_rows: int) -> Answer:
    """Return ``answer`` with its hops shrunk, and with the errors that the ``witness`` shows. Hr Φ Hb and X stay."""
    assert answer.h_r is not None and answer.h_b is not None and witness.h_r is not None and witness.h_b is not None
    own, other = (Belief(hop.mean[:, known_rows:], hop.var[:, known_rows:]) for hop in (answer.h_r, witness.h_r))
    rows = _judged(own, other, 1)
    h_r = Belief(
        torch.cat([answer.h_r.mean[:, :known_rows], rows.mean], 1),
        torch.cat([answer.h_r.var[:, :known_rows], rows.var], 1),
    )
    return replace(answer, h_r=h_r, h_b=_judged(answer.h_b, witness.h_b, 2))
