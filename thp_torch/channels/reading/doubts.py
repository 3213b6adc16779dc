"""Doubts about how a file's axes were read.

The rule for a default reading: it is doubted if it gives an axis a length that is unusual for what it stands for. A
length is never unusual merely for being large if there are still more samples.
"""

from thp_torch.channels.reading.axes import ORDER_HINT, AxisLayout, transposed

SYMBOLS_IN_A_SLOT = 14
MOST_USUAL_USERS = 16
MOST_USUAL_RX = 16
ANY_TX_UP_TO = 64
LARGE_ARRAYS = (96, 128, 144, 192, 256)
MOST_OFFERS = 3
LONG_LIST = 4  # times the antennas: more users than this are a list to cut into samples
OTHER_LAYOUTS = {
    2: ["tx,user"],
    3: [
        "subcarrier,time,tx",
        "sample,user,tx",
        "rx,tx,user",
        "user,tx,rx",
        "user,tx,sample",
        "tx,user,sample",
        "sample,tx,user",
        "subcarrier,tx,user",
    ],
    4: [
        "subcarrier,time,rx,tx",
        "rx,tx,user,sample",
        "tx,rx,user,sample",
        "user,rx,tx,sample",
        "sample,user,tx,rx",
        "subcarrier,tx,rx,user",
        "user,rx,tx,subcarrier",
    ],
}
UPLINK_HINT = "If the file holds the uplink, give --uplink (uplink=True)."


def doubts(layout: AxisLayout, is_default: bool, uplink: bool, is_real: bool) -> list[str]:
    """What to warn of. A default reading that is wrong in two ways at once is refused."""
    users = layout.users or layout.size("user")
    rx = layout.size("rx")
    tx = layout.size("tx")
    found = []
    reason = unusual(layout) if is_default else None
    if reason:
        words = f"Read as {layout}, {reason}. {_advice(layout, uplink)}"
        if tx < min(users, rx):
            raise ValueError(f"{words} {UPLINK_HINT}")
        found.append(words)
    elif users > LONG_LIST * tx:
        found.append(f"Read as {layout}, each sample has {users} users. If they are a list, cut it up with --users N.")
    if is_real and "reim" not in layout.names and (is_default or tx > ANY_TX_UP_TO):
        found.append(
            f"The channels have no imaginary part. If the {tx} numbers of a row are real and imaginary parts, reshape "
            "the array to give those an axis of length 2, and name it reim in --axes. Undo any offset or scaling too."
        )
    if rx >= 2 * tx:
        hint = "If the file holds the downlink, leave out --uplink." if uplink else UPLINK_HINT
        found.append(f"Each user has {rx} antennas, and the base station only {tx}. {hint}")
    return found


def unusual(layout: AxisLayout) -> str | None:
    """Which length is unusual for its axis, if any is."""
    users = layout.users or layout.size("user")
    rx = layout.size("rx")
    tx = layout.size("tx")
    samples = layout.size("sample", "time")
    if users > tx:
        return "there are fewer transmit antennas than users"
    is_odd_array = tx > ANY_TX_UP_TO and tx not in LARGE_ARRAYS
    if len(layout.shape) == 2:
        return f"{tx} is an unusual number of antennas" if is_odd_array else None
    if rx > tx:
        return "each user has more antennas than the base station"
    if users == SYMBOLS_IN_A_SLOT or (users % SYMBOLS_IN_A_SLOT == 0 and users > MOST_USUAL_USERS):
        return f"{users} looks more like a count of OFDM symbols than of users"
    lengths = (
        (users, users > MOST_USUAL_USERS, "users"),
        (rx, rx > MOST_USUAL_RX, "a user's antennas"),
        (tx, is_odd_array, "antennas"),
    )
    for length, is_large, what in lengths:
        if is_large and length > samples:
            return f"{length} is an unusual number of {what}, and more than the samples"
    return None


def _advice(layout: AxisLayout, uplink: bool) -> str:
    """The other common layouts under which no length is unusual, and the way to confirm this one."""

    def typed(names: tuple[str, ...]) -> str:
        return ",".join(transposed(names) if uplink else names)

    offers = []
    for text in OTHER_LAYOUTS[len(layout.shape)]:
        names = tuple(text.split(","))
        sizes = dict(zip(names, layout.shape, strict=True))
        is_list = {"user", "subcarrier"} <= sizes.keys() and sizes["user"] > MOST_USUAL_USERS  # as a ray tracer writes
        if names == layout.names or sizes.get("time", 0) % SYMBOLS_IN_A_SLOT:
            continue
        try:
            if not unusual(AxisLayout(names, layout.shape, users=1 if is_list else None)):
                offers.append(f"--axes {typed(names)}{' --users N' if is_list else ''}")
        except ValueError:  # beyond the limits of a channel
            continue
    if not offers:
        return f"If that is right, say so with --axes {typed(layout.names)}. If not: {ORDER_HINT}"
    offers.sort(key=lambda offer: "--users" in offer and layout.shape[-1] <= MOST_USUAL_USERS)
    listed = offers[:MOST_OFFERS] + [offer for offer in offers[MOST_OFFERS:] if "--users" in offer][:1]
    return f"If that is wrong, try {' or '.join(listed)}; if it is right, --axes {typed(layout.names)}."
