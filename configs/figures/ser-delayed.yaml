# SER when the full channel arrives 5 ms late.
version: 1
figure: ser-delayed
snr_db: [0, 10, 20, 30]
delay_ms: [5]
doppler_hz: 10
receivers: [designed, adapted]
methods: [two-timescale, bcd, digital, unfolded]
full: {channels: 100, frames: 1000}
quick: {channels: 16, frames: 100}
