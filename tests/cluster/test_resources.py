import pytest

from pvray.cluster.resources import _fixed_part


@pytest.mark.parametrize(
    ("path", "checked"),
    [
        ("s3://b/a.csv?endpoint_override=store:9000", "s3://b/a.csv?endpoint_override=store:9000"),
        ("s3://b/roof/*.csv?region=eu-west-1", "s3://b/roof?region=eu-west-1"),
        ("/data/roof/202?/**/*.csv", "/data/roof"),
    ],
)
def test_each_node_must_see_an_input_or_the_folder_of_its_glob(path, checked):
    assert _fixed_part(path) == checked
