"""A result that says more about the input than about the channel."""

import numpy as np

from rician_opt.errors import note
from rician_opt.numerics.batches import Batched

# In bits: less than this is within what a small training set costs.
MEAN_LOSS, ONE_LOSS = 0.05, 0.2


def note_lost_gain(gain: Batched, stderr: Batched, fitted: bool) -> None:
    """An optimised covariance should not lose to equal power on the samples that score it."""
    gains, errors = np.ravel(gain), np.nan_to_num(np.ravel(stderr))
    alone = gains < -np.maximum(ONE_LOSS, 4 * errors)
    # The channels of a batch share their packets, so their errors need not average out.
    if gains.mean() < -max(MEAN_LOSS, 2.5 * errors.mean()):
        found = f"by {-gains.mean():.2g} bit"
    elif alone.any():
        found = f"by up to {-gains.min():.2g} bit, in {alone.sum()} of {gains.size} cases"
    else:
        return
    causes = (
        "the channel or its antennas changed during the capture (take a steady stretch with "
        "--select); there are too few samples for so many antennas (--pool, or a smaller "
        "--holdout); the axes are misnamed"
    )
    if fitted:
        causes += "; the model does not fit (--align-phase, --model full, or no --fit)"
    note(
        f"the covariance loses to equal power on the scoring samples, {found}. Likely causes: "
        f"{causes}. rician-opt inspect shows the power over time"
    )
