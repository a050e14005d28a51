"""The script behind `make tutorials` notices a page that its code does not bear out."""

import pytest

from scripts.run_tutorials import TutorialError, check_pictures, missing_maps, run_page

PAGE = """
```toml
# sky.toml
r = 0.25
```
```sh
cp sky.toml copy.toml
```
```python
import pathlib
print(pathlib.Path("copy.toml").read_text())
```
```text
r = 0.25
```
So **r is 0.25**.
"""


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_last_decimal_may_be_rounded_otherwise(tmp_path):
    run_page(PAGE.replace("0.25", "0.26", 1))
    assert "0.26" in (tmp_path / "copy.toml").read_text()


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("0.25", "0.27", "the page quotes"),
        ("r = ", "s = ", "the page quotes"),
        ("is 0.25", "is 0.3", "not among the figures"),
        ("cp sky", "cp other", "commands failed"),
        ("```sh", "```bash", "cannot be run"),
    ],
)
def test_a_page_that_is_wrong_fails(old, new, complaint):
    with pytest.raises(TutorialError, match=complaint):
        run_page(PAGE.replace(old, new, 1))


def test_a_picture_must_come_from_the_code():
    with pytest.raises(TutorialError, match="does not draw"):
        check_pictures("![maps](images/cleaned.png)", replace=False)


def test_a_page_needs_each_public_map_that_it_reads(tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "real/a_0.9.fits").touch()
    page = 'inspect real/a_0.9.fits, then read_map("real/b.fits")'
    assert missing_maps(page, str(tmp_path)) == ["real/b.fits"]
    assert missing_maps(page, None) == ["real/a_0.9.fits", "real/b.fits"]
    assert missing_maps(PAGE, None) == []
