"""Each model has each method, or refuses it for the reason that the manual gives."""

import pytest

from tests.postfit.methods_table import GENERATED, PAGE, table


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::survsql.DataWarning")
def test_the_manual_says_what_each_model_does():
    assert GENERATED.search(PAGE.read_text())[0] == table(), "Run: python -m tests.postfit.methods_table"
