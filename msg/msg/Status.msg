# An agent's heartbeat. It is never resent; the next one replaces it.

uint8 protocol_version

string agent
uint64 run_id
bool wants_whole_feedback  # a feedback went missing, so changes won't do
