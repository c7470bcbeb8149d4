import diffcb
from diffcb.testing import check_model


def test_it_is_found_by_name_and_is_sound():
    check_model(diffcb.model("equity", "skew", level=0.3, slope=0.05))
