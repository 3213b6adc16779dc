# Against the users' speed, with soundings that are paid for: thp-torch simulate --config speed
version: 1
schemes:
  linear, held beams: {method: linear-accelerated}
  THP, held beams: {method: accelerated}
  rzf, sweeps: {method: rzf, link: {sounding: sweep}}
channels: umi
link: {sounding: beams, soundings: 32, interval_ms: 0.25, age_ms: 0.25}
snr_db: 20
speed_kmh: [0, 15, 30]
drops: 96
tuning_drops: 16
settings: {streams: 2}  # the designs switch weak streams off themselves, and few drops tune this unreliably
