from mfam.data.families import Families


class PartitionedFamilies(Families): ...
