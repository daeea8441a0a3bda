"""Every size at which the engine changes its path. They change speed and memory, never results.

They are all here so that the tests can force each one both ways. Read them as `tuning.NAME` at
the moment of use. `scripts/benchmark.py --only switches` measures what each fast path earns.
"""

# Fast paths. Each is off at 0.
DENSE_KEYS = 8  # `compact` and `classify` use a table, not a sort, up to this many slots a key
INT32_BOUND = 2**31  # indexes below this are int32, which adds four times as fast as int64
RADIX_SORT = 2**-15  # covariates are sorted as integers when their length times this reaches 1
BUCKETED = 2**-16  # one tree's quantiles need no full sort when its rows times this reach 1
GAIN_BOUNDS = 2**-12  # nor most covariates a penalty, when the rows of a node times this reach 1
DROPPED = 0.7  # the rows of finished nodes are dropped when at most this share is left
MERGED_MOMENTS = 1  # a node's ridge regression adds up the moments of its children
JOINT_BINS = 32  # covariates share an index while their bins have at most this many combinations
ROLLED_UP = 1  # a node's estimates come from its leaves' sums by cell, where those suffice
SHARED_BINS = 1  # many trees on one experiment share the bins of covariates with few values
SHARED_ROOTS = 200_000  # and their roots' sums, up to this many bins times clusters
PRODUCT_FORMULA = 1  # "at least one treated" needs a product over neighbours, not a convolution

# Budgets, in numbers held at once. Work beyond one is cut into chunks.
CHUNK_ON_CPU = 1_200_000  # units, edges and pairs of the trees that grow together: suits a cache
CHUNK_ON_GPU = 20_000_000
PIECE = 1_500_000  # units, edges and pairs whose probabilities are worked out together
OUTCOMES = 1_000_000  # of a convolution
SIMULATED_CELLS = 500_000  # units times draws
WALKS = 4_000_000  # along edges
PAIR_TERMS = 2**17
BINNED = 4_000_000  # rows and pairs, times covariates
CANDIDATES = 100_000  # splits compared in one go, times trees
FLIPS = 250_000  # candidates times the split test's draws
MATRICES = 16_384  # in one call of `eigh`: cuSOLVER is reported to fail above about 32,000
VISITS = 200_000  # units times trees, when predicting
