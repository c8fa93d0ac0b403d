import pytest

from pvray.serving.store.compression import compressed, expanded


@pytest.mark.parametrize("size", [0, 1, 255, 256, 65_791, 65_792, 3_000_000])
def test_a_blob_comes_back_whichever_way_its_frame_states_the_size(size):
    content = (b"0123456789" * size)[:size]
    assert expanded(compressed(content)) == content
