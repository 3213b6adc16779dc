# Against the time between two soundings behind held beams: thp-torch simulate --config interval
version: 1
schemes:
  linear, held beams: {method: linear-accelerated}
  THP, held beams: {method: accelerated}
channels: umi
link: {sounding: beams, soundings: 32, interval_ms: 1, age_ms: 1}
sweep: {interval_ms: [0.125, 0.25, 0.5, 1]}
snr_db: 20
drops: 48
tuning_drops: 16
settings: {streams: 2, degree: 0}
seed: 1  # the other configs take their interval from this one, so it has other drops than they have
