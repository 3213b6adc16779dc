# How good the hardware must be for THP to pay: thp-torch simulate --config hardware
version: 1
schemes:
  linear, held beams: {method: linear-accelerated}
  THP, held beams: {method: accelerated}
channels: umi
link: {sounding: beams, soundings: 32, interval_ms: 0.25, age_ms: 0.25}
snr_db: 20
sweep:
  link:
    - {}
    - {calibration_db: 0.25, calibration_deg: 2.5}
    - {calibration_db: 0.5, calibration_deg: 5}
    - {evm: 0.035}
    - {phase_noise_deg: 1}
    - {phase_noise_deg: 2}
    - {phase_noise_deg: 4}
    - {calibration_db: 0.25, calibration_deg: 2.5, evm: 0.02, phase_noise_deg: 1}
    - {calibration_db: 0.5, calibration_deg: 5, evm: 0.035, phase_noise_deg: 2}
drops: 64
tuning_drops: 16
settings: {streams: 2, degree: 0}  # the designs switch weak streams off themselves, and share their receive filters
