"""How many workers take part in a product whose sums are large, and how many of them add those up."""

LEAST_BYTES = 48_000_000
"""A caller reads fewer bytes of sums in the time that one more round trip takes."""

_NNZ_FOR_EACH = 4_000_000  # A worker multiplies so many in the time that it takes to send a Gram matrix.
_LEAST_SUMS = 4  # The caller still reads one, and each adder a part of all.
_BYTES_FOR_EACH = 4_000_000
_MOST_ADDERS = 32  # Each makes a request for every sum, and S3 allows 5,500 a second.


def workers_for_gram_matrix(nnz: float, workers: int, stragglers: int) -> int:
    """Count the workers that are to form a Gram matrix. Each sends a whole one for each of its subtrees.

    So a small matrix gets only enough to outvote the stragglers, and 3 · 2ᵏ have one subtree each.
    """
    aligned = [3 << k for k in range(8) if stragglers < 3 << k <= workers]
    enough = [count for count in aligned if count * _NNZ_FOR_EACH >= nnz or count >= 0.9 * workers]
    return min(enough, default=workers)


def adders_for(sums: float, y: float, workers: int) -> int:
    """Count the workers that are to add up so many bytes of ``sums``, whose total has ``y`` bytes.

    0 means that it is quicker for the caller to read them all.
    """
    if sums < max(LEAST_BYTES, _LEAST_SUMS * y) or workers < _LEAST_SUMS:
        return 0
    return max(_LEAST_SUMS, min(workers, _MOST_ADDERS, int(sums // _BYTES_FOR_EACH)))
