"""Percentiles of the users' throughput, with their intervals."""

from collections.abc import Sequence

import numpy as np

from thp_torch.studies.measure import Estimate

RESAMPLES = 400
INTERVAL_PERCENTILES = (2.5, 97.5)


def percentile_of_users(each_user: Sequence[Sequence[float]], percent: float, tracks: Sequence[int] | None) -> Estimate:
    """Over all users of all drops, `each_user` [drop][user]. Its 95 % interval is a bootstrap's.

    The users of a drop interfere with each other, so the bootstrap resamples whole drops; or whole `tracks`, if drops
    share those.
    """
    values = np.asarray(each_user)
    value = float(np.percentile(values, percent))
    _, group_of_drop = np.unique(range(len(values)) if tracks is None else tracks, return_inverse=True)
    groups = int(group_of_drop.max()) + 1
    if groups < 2:
        return Estimate(value)
    times_drawn = np.random.RandomState(0).multinomial(groups, np.full(groups, 1 / groups), RESAMPLES)
    distinct, which = np.unique(times_drawn, axis=0, return_inverse=True)  # of few groups, most resamples are equal
    of_distinct = [np.percentile(values.repeat(times[group_of_drop], axis=0), percent) for times in distinct]
    resampled = np.asarray(of_distinct)[which]
    low, high = np.percentile(resampled, INTERVAL_PERCENTILES)
    return Estimate(value, min(float(low), value), max(float(high), value))
