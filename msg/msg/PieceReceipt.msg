# The server has stored this SubVolumePiece.

uint8 protocol_version

string agent
uint64 run_id
uint32 sequence
