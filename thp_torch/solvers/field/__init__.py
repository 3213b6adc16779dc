"""The linear baselines that papers on the sum rate compare with. Each file names its source."""
