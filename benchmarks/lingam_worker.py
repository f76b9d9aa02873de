"""Fit DirectLiNGAM to the samples in one .npy file and write Lambda to another.

It runs in an environment of its own, since lingam pins an old scipy.
"""

import sys

import lingam
import numpy as np

if __name__ == "__main__":
    samples = np.load(sys.argv[1])
    effects = np.array([lingam.DirectLiNGAM().fit(sample).adjacency_matrix_ for sample in samples])
    np.save(sys.argv[2], np.eye(samples.shape[-1]) - effects)
