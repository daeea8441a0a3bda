"""Thresholds that choose between algorithms, and chunk sizes. They never affect the results.

The tests change these values to run both algorithms, so read each one as `tuning.NAME` when it is
needed, and do not import it by name. `scripts/benchmark.py --only switches` measures how much time
each fast path saves.
"""

# Fast paths. Setting one to 0 turns it off.
DENSE_KEYS = 8  # Group integers without sorting if their range is at most this times their count.
INT32_BOUND = 2**31  # Indexes below this bound are stored as int32, which is faster than int64.
BUCKETED = 2**-16  # A tree with at least 1 / BUCKETED rows finds its quantiles without a full sort.
GAIN_BOUNDS = 2**-12  # Nodes that average 1 / GAIN_BOUNDS rows or more skip hopeless covariates.
DROPPED = 0.7  # Drop the rows of finished leaves once the share of other rows falls to this.
MERGED_MOMENTS = 1  # A node's ridge regression reuses the sums of products of its children.
JOINT_BINS = 32  # Covariates share one histogram if they have at most this many bin combinations.
BY_CELL = 1  # Contrasts are computed from sums by cell, without a score for each unit and effect.
SHARED_BINS = 1  # If nonzero, trees on one experiment share the bins of discrete covariates.
SHARED_ROOTS = 200_000  # Trees on one experiment share root sums if bins * clusters <= this.
PRODUCT_FORMULA = 1  # P(any neighbour is treated) is computed by a product, not a convolution.

# Memory limits on a CPU. Each is the largest number of items in one chunk of work, and its comment
# says what the items are. `kernels.chunks.device_budget` scales a limit to the memory of a GPU.
CHUNK = 1_200_000  # Units plus edges plus pairs of units, in the trees that are grown together.
PIECE = 1_500_000  # The units, edges and pairs whose probabilities are computed together.
OUTCOMES = 1_000_000  # The terms of a convolution that gives exposure probabilities.
SIMULATED_CELLS = 500_000  # Units times simulated treatment assignments.
WALKS = 4_000_000  # Paths that are extended by one edge at once, for network covariates.
PAIR_TERMS = 2**17  # Pairs whose variance terms are computed together.
BINNED = 4_000_000  # (Rows + pairs of units) times the number of covariates binned together.
CANDIDATES = 100_000  # Candidate splits that are compared at once, summed over the trees.
TILED = 500_000  # Array elements in a regression, a split test or the correction for the search.
FLIPS = 250_000  # Candidate splits times random sign flips, in the significance test of a split.
VISITS = 200_000  # Units times trees, when predicting.
MATRICES = 16_384  # Matrices in one call of `eigh`. cuSOLVER is reported to fail above 32,000.
