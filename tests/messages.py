"""What a call said, for tests of warnings and of their absence."""

import warnings

import bigpen as bp


def said(call, *arguments, **keywords):
    """The call's result, and all its warnings about the data as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bp.DataWarning)
        result = call(*arguments, **keywords)
    return result, "\n".join(str(w.message) for w in caught if w.category is bp.DataWarning)
