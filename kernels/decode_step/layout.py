"""Columns of the decode step's tables, which all three forms read."""

# DecodeState.ints. The ring of recent tokens follows: token t stands at TOKENS + t % ring.
KEY_LOW = 0
KEY_HIGH = 1
DRAWS = 2
LENGTH = 3
MONITORED = 4
NGRAM = 5
WINDOW = 6
SPIKE_WINDOW = 7
SPIKE_WARMUP = 8
BLOCK_UNTIL = 9
BLOCK_NGRAM = 10
TOP_K = 11  # 0 is off
MEASURES_PLAIN = 12
BAN_COUNT = 13
# The banned n-grams follow. Each has BAN_WIDTH entries: -1 for any token, and then its own tokens.
BANS = 16
MOST_BANS = 16
BAN_WIDTH = 8
TOKENS = BANS + MOST_BANS * BAN_WIDTH

# DecodeState.floats. The ring of recent entropies follows, in the same way.
INVERSE_TEMPERATURE = 0  # 0 stands for greedy
CUT = 1  # min-p keeps a token if its gap, logit - max logit, is at least CUT
PENALTY = 2
REPETITION_WEIGHT = 3
SPIKE_WEIGHT = 4
SPIKE_SIGMAS = 5
SPIKE_FLOOR = 6
MU0 = 7
LAMBDA = 8
TAU = 9
LOG_E_LIMIT = 10
CUSUM = 11
LOG_E = 12
TOP_P = 13  # 1 is off
PRESENCE_PENALTY = 14
FREQUENCY_PENALTY = 15
REPETITION_PENALTY = 16  # 1 is off
ENTROPIES = 32

# An entry of DecodeState.seen is a sum of these.
IN_PROMPT = 1
GENERATED = 2  # for each time

# A row of the step's float32 record: the token, these scores, and the alarm bits.
SCORES = ("entropy", "logprob", "u", "r", "a", "cusum", "log_e")
PLAIN_SCORES = ("plain_entropy", "plain_logprob")  # of the bare logits, or 0 if not asked for
PLAIN = 1 + len(SCORES)
ALARMS = PLAIN + len(PLAIN_SCORES)
RECORD_WIDTH = ALARMS + 1
LOGPROB = 1 + SCORES.index("logprob")
PROBED = -2  # the slot of a row that the `greedy` operation reads, and the decode step leaves alone
FAILED = -1  # the token of a row whose logits hold NaN or +inf, or nothing but -inf
CUSUM_ALARM = 1
E_PROCESS_ALARM = 2

TILE = 256  # logits that share one maximum
LOWEST_Z = -87.0  # e^z underflows float32 below this, so such a token could never be drawn
BAND = 2.0  # the longest stride, in z, of the search for top-k's and top-p's cuts
