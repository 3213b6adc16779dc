# All users within 10 m, in line of sight, with soundings that are paid for: thp-torch simulate --config hotspot
version: 1
schemes:
  linear, held beams: {method: linear-accelerated}
  THP, held beams: {method: accelerated}
  unfolded-link, held beams: {method: unfolded-link}
  rzf, sweeps: {method: rzf, link: {sounding: sweep, interval_ms: 0.5, age_ms: 0.5}}
channels: {model: umi, hotspot_m: 10}
link: {sounding: beams, soundings: 32, interval_ms: 0.25, age_ms: 0.25}
snr_db: 20
drops: 96
tuning_drops: 16
