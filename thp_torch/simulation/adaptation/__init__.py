"""Link adaptation: each user's modulation and coding scheme (MCS), from what the base station knows."""
