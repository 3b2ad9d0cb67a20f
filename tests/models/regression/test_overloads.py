"""What type checkers are told of `regress`."""

from typing import get_type_hints

from bigpen.models.regression.fit import _Keywords, regress


def test_the_overloads_have_every_keyword_with_its_type():
    hints = get_type_hints(regress)
    assert get_type_hints(_Keywords) == {name: hints[name] for name in regress.__kwdefaults__}
