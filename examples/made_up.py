"""Made-up tables like those in real stores. Each function gives the data with holes, the truth and the true groups."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

# The greenness out of season, and for each season its height, its peak's day and its length in days.
COVERS = {
    "conifers": (0.68, [(0.12, 200, 90)]),
    "broadleaves": (0.35, [(0.45, 195, 65)]),
    "winter wheat": (0.2, [(0.6, 125, 42)]),
    "maize": (0.18, [(0.65, 215, 38)]),
    "hay": (0.3, [(0.4, 135, 28), (0.35, 245, 30)]),
    "town": (0.15, [(0.06, 190, 80)]),
}


def smooth(generator: np.random.Generator, shape: tuple[int, ...], widths: tuple[float, ...]) -> np.ndarray:
    noise = gaussian_filter(generator.normal(size=shape), widths)
    return noise / noise.std()


def cloudy_cube(side: int = 150, n_dates: int = 48, seed: int = 0) -> tuple[xr.DataArray, xr.DataArray, np.ndarray]:
    """A year of greenness from a satellite, (time, y, x). Clouds hide half of it, and haze darkens their edges."""
    generator, days = np.random.default_rng(seed), np.linspace(3, 362, n_dates)
    farms = generator.uniform(0, side, (side**2 // 90, 2))
    field = KDTree(farms).query(np.indices((side, side)).reshape(2, -1).T)[1].reshape(side, side)
    cover = generator.choice(len(COVERS), len(farms), p=[0.2, 0.2, 0.2, 0.18, 0.15, 0.07])[field]
    level, vigour, delay = 0.8 * generator.normal(size=(3, len(farms)))[:, field] + 0.6 * generator.normal(
        size=(3, side, side)
    )

    truth = np.zeros((n_dates, side, side))
    for number, (base, seasons) in enumerate(COVERS.values()):
        age = days[:, None, None] - 7 * delay
        growth = sum(height * np.exp(-0.5 * ((age - peak) / length) ** 2) for height, peak, length in seasons)
        truth += (cover == number) * (base + 0.03 * level + (1 + 0.07 * vigour) * growth)
    cloud = smooth(generator, truth.shape, (0, 12, 12)) + 0.6 * generator.normal(size=(n_dates, 1, 1))
    hazy = (cloud > np.quantile(cloud, 0.45)) & (generator.random(truth.shape) < 0.5)
    seen = (truth + 0.02 * generator.normal(size=truth.shape)) * np.where(
        hazy, generator.uniform(0.2, 0.8, truth.shape), 1
    )
    seen[cloud > np.median(cloud)] = np.nan

    axes = {
        "time": np.datetime64("2025-01-01", "ns") + days.astype("m8[D]"),
        "y": np.arange(side),
        "x": np.arange(side),
    }
    holed, whole = (xr.DataArray(each.astype(np.float32), axes, list(axes), "greenness") for each in (seen, truth))
    return holed, whole, cover


def ocean_profiles(n_rows: int = 8640, n_depths: int = 100, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Smooth temperatures down to 2,000 m in six regimes. Four in ten end early, at the sea floor."""
    generator, depths = np.random.default_rng(seed), np.linspace(0, 2000, n_depths)
    regime = generator.integers(6, size=n_rows)
    surface = np.array([3, 8, 14, 19, 23, 28])[regime] + generator.normal(size=n_rows)
    deep = np.array([1, 2, 3, 3.5, 4, 3])[regime] + 0.2 * generator.normal(size=n_rows)
    mixed = np.array([250, 500, 700, 650, 400, 200])[regime] * generator.lognormal(0, 0.1, n_rows)
    truth = deep[:, None] + (surface - deep)[:, None] * np.exp(-((depths / mixed[:, None]) ** 2))
    truth += smooth(generator, truth.shape, (0, n_depths / 30)) * (0.06 + 0.4 * np.exp(-depths / 400))
    truth += 0.003 * generator.normal(size=truth.shape)
    floor = np.where(generator.random(n_rows) < 0.4, generator.uniform(60, 2000, n_rows), np.inf)
    return np.where(depths < floor[:, None], truth, np.nan), truth, regime


def spectra(n_rows: int = 3000, n_bands: int = 300, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Six materials with a few narrow lines each, behind ten stronger backgrounds. A quarter is missing."""
    generator = np.random.default_rng(seed)
    material = generator.integers(6, size=n_rows)
    lines = (generator.random((6, n_bands)) < 0.08) * generator.uniform(0.8, 1.6, (6, n_bands)) * np.sqrt(300 / n_bands)
    backgrounds = generator.normal(size=(n_rows, 10)) @ smooth(generator, (10, n_bands), (0, n_bands / 60)) * 0.4
    truth = (
        lines[material] + backgrounds + generator.normal(size=backgrounds.shape) * generator.uniform(0.4, 0.9, n_bands)
    )
    return np.where(generator.random(truth.shape) < 0.25, np.nan, truth), truth, material
