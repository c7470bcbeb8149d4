import diffcb
from diffcb.testing import check_model


def test_it_is_found_by_name_and_is_sound():
    check_model(diffcb.model("credit", "logistic", peak=0.2, midpoint=40, recovery=0.3))
