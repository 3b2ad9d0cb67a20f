"""R² on the liability scale, after Lee, Goddard, Wray and Visscher (2012).

A person is a case if a normal liability is above the threshold t that gives the prevalence K. With
the density z at t, ``m = z / K``, the share P of cases in the cohort, and the R² of the 0/1 outcome
on the link,

    R²_liability = C R² / (1 + C θ R²) ,    C = K² (1 − K)² / (z² P (1 − P)) ,
    θ = s (s − t) ,    s = m (P − K) / (1 − K) .
"""

import numpy as np
from scipy.special import ndtri

from bigpen.families.measures import Measure, covariance


def liability_measure(y: np.ndarray, link: np.ndarray, prevalence: float) -> Measure:
    threshold = -ndtri(prevalence)
    density = np.exp(-(threshold**2) / 2) / np.sqrt(2 * np.pi)

    def r2(weights: np.ndarray) -> np.ndarray:
        cases, spread = weights @ y, covariance(link, link, weights)
        variance = covariance(y, y, weights)
        observed = np.where(spread > 0, covariance(y, link, weights) ** 2 / spread, 0) / variance
        scaled = observed * (prevalence * (1 - prevalence) / density) ** 2 / variance
        shift = density / prevalence * (cases - prevalence) / (1 - prevalence)
        return scaled / (1 + scaled * shift * (shift - threshold))

    return Measure("r2_liability", r2)
