"""The tags that say whose series a file belongs to."""

from voxtrail.core.identity import Patient, SeriesLabel, Study
from voxtrail.formats.dicom.parsing.tags import Tags
from voxtrail.formats.dicom.vendors import vendor_for

PATIENT_TAGS = (0x0010_0020, 0x0010_0010, 0x0010_0030)  # in the order of the records' fields
STUDY_TAGS = (0x0020_000D, 0x0008_0020, 0x0008_0030, 0x0008_1030, 0x0008_0050)
OTHER_IDS = 0x0010_1000
OTHER_IDS_SEQUENCE = 0x0010_1002
OTHER_NAMES = (0x0010_1001, 0x0010_1005, 0x0010_1060)  # with the birth names of patient and mother
SERIES_UID = 0x0020_000E
SERIES_NUMBER = 0x0020_0011
SERIES_DESCRIPTION = 0x0008_103E
PROTOCOL_NAME = 0x0018_1030
MODALITY = 0x0008_0060


def label_of(tags: Tags) -> SeriesLabel:
    patient_id, name, birth_date = map(tags.text, PATIENT_TAGS)
    own = tags.text(SERIES_UID), tags.integer(SERIES_NUMBER)
    uid, number = vendor_for(tags).original_series(tags) or own
    listed_ids = (item.text(PATIENT_TAGS[0]) for item in tags.items(OTHER_IDS_SEQUENCE))
    other_ids = (*tags.texts(OTHER_IDS), *listed_ids)
    other_names = tuple(other for tag in OTHER_NAMES for other in tags.texts(tag))
    return SeriesLabel(
        patient=Patient(patient_id, name.rstrip("^="), birth_date, other_ids, other_names),
        study=Study(*map(tags.text, STUDY_TAGS)),
        uid=uid,
        number=number,
        description=tags.text(SERIES_DESCRIPTION),
        protocol=tags.text(PROTOCOL_NAME),
        modality=tags.text(MODALITY),
    )
