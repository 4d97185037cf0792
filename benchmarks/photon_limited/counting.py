"""What a scientist measures of spots and stars, in a plane or a volume."""

import numpy as np
from scipy import ndimage

APERTURE, SURROUNDINGS = 2, 4


def _around(image: np.ndarray, place: np.ndarray, radius: int) -> np.ndarray:
    return image[*(slice(at - radius, at + radius + 1) for at in place)]


def measured(image: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each place: the flux over the median around, and how far its centroid lies from there along the planes."""
    above = [_around(image, at, APERTURE) - np.median(_around(image, at, SURROUNDINGS)) for at in places]
    centroids = np.array([ndimage.center_of_mass(each.clip(min=1e-9))[-2:] for each in above])
    return np.array([each.sum() for each in above]), np.hypot(*(centroids - APERTURE).T)


def peaks(image: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The local maxima, where they are allowed and can be measured."""
    inside = np.pad(np.ones(np.subtract(image.shape, 2 * SURROUNDINGS), bool), SURROUNDINGS)
    return np.argwhere((image == ndimage.maximum_filter(image, 2 * APERTURE + 1)) & allowed & inside)


def far_from(places: np.ndarray, shape: tuple[int, ...], distance: float) -> np.ndarray:
    free = np.ones(shape, bool)
    free[*places.T] = False
    return ndimage.distance_transform_edt(free) > distance


def ring_depths(image: np.ndarray, background: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The least share of the background that is left around each place."""
    return ndimage.minimum_filter(image / background, 15)[*places.T]
