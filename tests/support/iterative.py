"""The public calls with a diagonal M, for the tests that are about the iterative solver."""

from functools import partial

import dmincos

inverse = partial(dmincos.inverse, factor=False)
gram_inverse = partial(dmincos.gram_inverse, factor=False)
inverse_diagonal = partial(dmincos.inverse_diagonal, factor=False)
