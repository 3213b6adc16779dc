"""A long list of users, cut into samples."""

import numpy as np

from thp_torch.support.checks import check_count

ALIKE = 0.5  # mean squared cosine between the channels of neighbours in the list
MORE_ALIKE = 1.5  # times that of users who are half of the list apart
PAIRS = 256  # of users, from which that is judged


def group_users(
    channels: np.ndarray, users: int, shuffle: int | None, drop_blocked: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Cut [lists, subcarriers, listed users, rx, tx] into samples of `users`. Those left over are left out.

    Returns the samples, and each one's users as places in its list, [samples, users].
    """
    listed = channels.shape[2]
    order = np.arange(listed)
    if shuffle is not None:
        order = np.random.default_rng(check_count("The seed of the shuffle", shuffle, least=0)).permutation(listed)
    reached = np.asarray(channels.any(axis=(1, 3, 4)))
    kept = [order[row[order]] if drop_blocked else order for row in reached]
    groups = [places[: len(places) - len(places) % users].reshape(-1, users) for places in kept]
    index = np.concatenate(groups)
    source = np.repeat(np.arange(len(groups)), [len(each) for each in groups])
    if not len(index):
        raise ValueError(f"Only {reached.sum(1).max()} users are not blocked, too few for a sample of {users}.")
    return channels[source[:, None, None], np.arange(channels.shape[1])[:, None], index[:, None]], index


def advice(channels: np.ndarray, users: int, shuffle: int | None, drop_blocked: bool) -> list[str]:
    """The problems of these lists that an option of `group_users` would solve."""
    found = []
    reached = np.asarray(channels.any(axis=(1, 3, 4)))
    if not drop_blocked and not reached.all():
        found.append(
            f"{(~reached).sum()} of the {reached.size} listed users are blocked (all zeros). "
            "--drop-blocked, or drop_blocked=True, leaves them out of the samples."
        )
    rows = channels[0, 0, reached[0], 0]
    if shuffle is None and 1 < users < len(rows):
        firsts = np.linspace(0, len(rows) - 2, PAIRS).astype(int)
        near = _alike(rows[firsts], rows[firsts + 1])
        far = _alike(rows[firsts], rows[(firsts + len(rows) // 2) % len(rows)])
        if near > max(ALIKE, MORE_ALIKE * far):
            found.append(
                "Neighbours in the list have nearly the same channel, and each sample is made of neighbours. "
                "--shuffle, or shuffle=SEED, draws the samples from the whole list."
            )
    return found


def _alike(first: np.ndarray, second: np.ndarray) -> float:
    first = first.astype(complex)
    second = second.astype(complex)
    lengths = np.linalg.norm(first, axis=-1) * np.linalg.norm(second, axis=-1)
    cosines = np.abs((first * second.conj()).sum(-1)) / np.where(lengths > 0, lengths, 1)
    return float(np.mean(cosines**2))
