# Near and far users, with 3GPP's path loss and shadowing: thp-torch simulate --config path-loss
version: 1
schemes:
  linear, held beams: {method: linear-accelerated}
  THP, held beams: {method: accelerated}
channels: umi
link: {sounding: beams, soundings: 32, interval_ms: 0.25, age_ms: 0.25}
# 16 dBm on these 5.76 MHz has the density of 33 dBm on 300 MHz.
sweep: {power_dbm: [16, 26, 36]}
drops: 64
tuning_drops: 16
settings: {streams: 2, degree: 0}  # the designs switch weak streams off themselves, and share their receive filters
