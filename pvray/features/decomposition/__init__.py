"""Signal decompositions of the trailing power: ICEEMDAN and FSST."""
