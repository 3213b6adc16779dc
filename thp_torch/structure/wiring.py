"""Which RF chain of the base station reaches which antenna."""

from typing import Any

import numpy as np

from thp_torch.support.checks import check_choice

PATTERNS = ("full", "blocks", "interleaved")
Mask = tuple[tuple[int, ...], ...]


def check_connection(connection: Any, antennas: int, chains: int) -> str | Mask:
    """The name of a pattern, or a user's mask as tuples."""
    if isinstance(connection, str):
        return check_choice("connection", connection, PATTERNS)
    mask = np.asarray(connection.tolist() if hasattr(connection, "tolist") else connection)
    if mask.shape != (antennas, chains) or not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"connection must be one of {PATTERNS}, or zeros and ones of shape [{antennas} tx_antennas, {chains} "
            f"tx_chains]; got shape {list(mask.shape)}."
        )
    mask = mask == 1
    if not mask.any(0).all():
        raise ValueError(
            f"In the connection, RF chain {mask.any(0).argmin()} reaches no antenna. Wire it, or lower tx_chains."
        )
    if not mask.any(1).all():
        raise ValueError(f"In the connection, antenna {mask.any(1).argmin()} has no RF chain. Wire it, or drop it.")
    _check_independent(mask)
    return "full" if mask.all() else tuple(map(tuple, mask.astype(int).tolist()))


def _check_independent(mask: np.ndarray) -> None:
    """T can have full rank only if each chain can be given an antenna of its own."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    own = maximum_bipartite_matching(csr_array(mask), perm_type="row")
    if (own < 0).any():
        raise ValueError(
            f"In the connection, RF chain {own.argmin()} and others share fewer antennas than they are, so it can add "
            "nothing. Wire it to more antennas."
        )


def mask_of(connection: str | Mask, antennas: int, chains: int) -> np.ndarray:
    """[antennas, chains], true where there is a phase shifter. Blocks differ in size by at most one antenna."""
    if not isinstance(connection, str):
        return np.array(connection, bool)
    antenna = np.arange(antennas)[:, None]
    chain = antenna * chains // antennas if connection == "blocks" else antenna % chains
    return (chain == np.arange(chains)) | (connection == "full")
