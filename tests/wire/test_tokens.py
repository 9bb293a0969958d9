import pytest

from ncsd import InputError
from ncsd.wire.tokens import read_tokens


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_file_as_any_editor_saves_it(tmp_path, encoding, end):
    text = end.join(["# new first", " first-token ", "", "second-token"])
    (tmp_path / "t").write_bytes(text.encode(encoding))
    assert read_tokens(tmp_path / "t") == ("first-token", "second-token")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "has 0 tokens"),
        ("\nshort", "line 2: a token has 8 to 512"),
        ("has a space in it", "no spaces"),
        ("long-enough\n" * 9, "has 9 tokens"),
        ("#" * 70_000, "64 KiB"),
    ],
    ids=range(5),
)
def test_bad_files_name_the_cause(tmp_path, text, cause):
    (tmp_path / "t").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_tokens(tmp_path / "t")


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read_tokens(tmp_path / "absent")
