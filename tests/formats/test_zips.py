import numpy as np

import voxtrail


def test_files_in_a_zip_read_as_they_do_unpacked(corpus, unpacked):
    (archive,) = corpus.glob("*/single-images.zip")
    folder = unpacked(f"{archive.parent.name}/single-images")
    packed, loose = (
        [image.volume() for series in voxtrail.scan(path).series for image in series.views()]
        for path in (archive, folder)
    )
    assert loose
    np.testing.assert_equal(packed, loose)
