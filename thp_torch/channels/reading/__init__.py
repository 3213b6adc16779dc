"""The reader of channel files, and the fit of a System to what it reads. Here are the names of their options."""

READER_OPTIONS = (
    "variable",
    "axes",
    "subcarrier",
    "users",
    "shuffle",
    "drop_blocked",
    "conjugate",
    "uplink",
    "station",
)
SIZE_OPTIONS = ("streams", "rx_chains", "tx_chains", "qam", "connection", "power_limit")
