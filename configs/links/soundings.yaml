# The README's result, in which every sounding is paid for: thp-torch simulate --config soundings
version: 1
schemes:
  linear, held beams: {method: linear-accelerated}
  THP, held beams: {method: accelerated}
  unfolded-link, held beams: {method: unfolded-link}
  THP, sweeps: {method: accelerated, link: {sounding: sweep, interval_ms: 1, age_ms: 1}}
  rzf, sweeps: {method: rzf, link: {sounding: sweep, interval_ms: 0.5, age_ms: 0.5}}
  linear-digital, sweeps: {method: linear-digital, link: {sounding: sweep, interval_ms: 0.5, age_ms: 0.5}}
channels: umi
link: {sounding: beams, soundings: 32, interval_ms: 0.25, age_ms: 0.25}
snr_db: [0, 10, 20, 30]
drops: 96
tuning_drops: 16
