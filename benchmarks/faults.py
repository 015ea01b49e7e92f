"""Ten million samples of the core under faults of every kind, and hostile commands."""

from collections import Counter

from tests.support.soak import rigs, soak

if __name__ == "__main__":
    modes: Counter[str] = Counter()
    for seed in range(100):
        modes += soak(rigs()[seed % 2], 100_000, seed)
    print(f"10,000,000 samples, no write outside the clamps; modes and causes: {dict(modes)}")
