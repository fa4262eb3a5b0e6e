// The client protocol of hosts/client/calls.py, for GET, SET, MSET and DEL in one datagram.

#define MAX_SWITCHES 32
#define ALL_SWITCHES (-1)
#define BALLOTS 4

enum content { CORRECT, MISSING, WRONG };

struct answer {
    uint8_t status, replica, path, content;
    uint64_t index;
};

// The votes for one place in one view of a sequenced request. Each attempt may get another.
struct ballot {
    uint32_t view, voters;
    uint64_t index;
    bool led;
    struct answer leader;
};

// A session, which has one request outstanding. Its place in `calls` ends its ID.
struct call {
    struct stream *stream;
    bool write, appends, deletes;
    char key[KEY_SIZE], neighbour[KEY_SIZE];
    uint32_t key_number, object, number, value_size, lifetime;
    int group, attempts, sent_to, ballots_used;
    uint64_t since, time;  // The time is in milliseconds since 1970, and the same in each retry.
    nanos due;
    struct ballot ballots[BALLOTS];
};

static struct group {
    int majority, active;
    uint64_t index;
    nanos learned;
} groups[MAX_GROUPS];

static struct call calls[2 * MAX_CALLS];
static nanos retry_at[2 * MAX_CALLS];  // NEVER for a session that has no call.
static nanos next_retry = NEVER, patience;
static int handshakes;  // Outstanding writes that only fetch an index.
static int call_count, group_count, switch_count;
static uint64_t first_session;
static bool wide;
static bool replaying;  // A key may then be absent, or have a value of any size.
static struct pollfd sockets[MAX_SWITCHES];
static struct batch *outboxes[MAX_SWITCHES];

static void finish(struct call *call, bool correct);

static char *put_big_endian(char *end, uint64_t number, int bytes) {
    number = htobe64(number);
    return mempcpy(end, (char *)&number + 8 - bytes, bytes);
}

static char *put_word(char *end, const char *word, size_t size) {
    return mempcpy(put_big_endian(end, 0xc400 | size, 2), word, size);
}

static char *put_pair(char *end, const char *key, size_t value_size) {
    end = put_big_endian(put_word(end, key, KEY_SIZE), 0xc50000 | value_size, 3);
    make_value(end, value_size, key);
    return end + value_size;
}

// As hosts/store/request.py packs it, in MessagePack: the time, seed 0, one command, no pipelines.
static char *put_write(char *end, const struct call *call) {
    end = put_big_endian(mempcpy(end, "\x02\x94\xcf", 3), call->time, 8);
    if (call->deletes) {
        end = put_word(mempcpy(end, "\x00\x91\x92", 3), "DEL", 3);
        return mempcpy(put_word(end, call->key, KEY_SIZE), "\x90", 1);
    }
    unsigned lifetime = call->lifetime;
    end = mempcpy(end, wide || lifetime ? "\x00\x91\x95" : "\x00\x91\x93", 3);
    end = wide ? put_word(end, "MSET", 4) : put_word(end, "SET", 3);
    end = put_pair(end, call->key, call->value_size);
    if (wide) {
        end = put_pair(end, call->neighbour, call->value_size);
    } else if (lifetime) {
        char digits[16];
        end = put_word(put_word(end, "EX", 2), digits, sprintf(digits, "%u", lifetime));
    }
    return mempcpy(end, "\x90", 1);
}

static size_t encode(const struct call *call, char *packet) {
    *(struct header *)packet = (struct header){
        .version = VERSION,
        .op = call->write ? OP_WRITE : OP_READ,
        .form = !call->write ? FORM_KEY : wide ? FORM_WIDE : 0,
        .group = call->group,
        .groups = htobe16(group_count),
        .object_id = htobe32(call->object),
        .request = htobe32(call->number),
        .session = htobe64(first_session + (call - calls)),
        .index = htobe64(call->since),
    };
    char *end = packet + sizeof(struct header);
    if (!call->write) return (char *)mempcpy(end, call->key, KEY_SIZE) - packet;
    return put_write(end, call) - packet;
}

static nanos backoff(nanos first, int attempts, nanos longest) {
    return earlier(first << (attempts < 16 ? attempts : 16), longest);
}

static void retry_by(const struct call *call, nanos time) {
    retry_at[call - calls] = time;
    next_retry = earlier(next_retry, time);
}

static void transmit(struct call *call, int target, nanos now) {
    for (int each = 0; each < switch_count; each++) {
        if (target != ALL_SWITCHES && target != each) continue;
        struct batch *outbox = outboxes[each];
        outbox->parts[outbox->count].iov_len = encode(call, outbox->packets[outbox->count]);
        if (++outbox->count == BATCH) send_batch(sockets[each].fd, outbox);
    }
    call->sent_to = target;
    tally.retries += call->attempts > 0 && measured(now);
    nanos longest = patience > OUTAGE_RETRY ? patience : OUTAGE_RETRY;
    retry_by(call, now + backoff(patience, call->attempts++, longest));
}

static void send_request(struct call *call, uint64_t since, nanos now) {
    call->number++;
    call->since = since;
    if (call->write && (wide || call->lifetime || replaying)) {
        struct timespec wall;
        clock_gettime(CLOCK_REALTIME, &wall);
        call->time = wall.tv_sec * 1000LL + wall.tv_nsec / 1000000;
    }
    call->attempts = call->ballots_used = 0;
    transmit(call, groups[call->group].active, now);
}

// A write with no recent index takes no effect, and only fetches one.
static bool is_handshake(const struct call *call) { return call->write && !call->since; }

static void start_call(struct call *call, nanos now) {
    call->object = object_id(call->key);
    call->group = call->object % group_count;
    struct group *group = &groups[call->group];
    send_request(call, call->write && now - group->learned < INDEX_LIFE ? group->index : 0, now);
    handshakes += is_handshake(call);
}

static void retry_overdue(nanos now) {
    if (now < next_retry) return;
    nanos next = NEVER;
    for (int i = 0; i < call_count; i++) {
        if (retry_at[i] <= now) transmit(&calls[i], ALL_SWITCHES, now);
        next = earlier(next, retry_at[i]);
    }
    // This looks at every session, so not more than once a millisecond.
    next_retry = next > now + SECOND / 1000 ? next : now + SECOND / 1000;
}

static void follow(const struct call *answered, int source, nanos now) {
    if (groups[answered->group].active == source) return;
    groups[answered->group].active = source;
    for (int i = 0; i < call_count; i++) {
        struct call *call = &calls[i];
        bool elsewhere = call->sent_to != ALL_SWITCHES && call->sent_to != source;
        if (retry_at[i] != NEVER && call->group == answered->group && elsewhere)
            transmit(call, source, now);
    }
}

// The size of the value in a reply of this size. RESP adds five bytes and the size's digits.
static size_t size_within(int status, size_t size) {
    if (status != STATUS_OK) return size;
    size_t rest = size > 6 ? size - 6 : 0;
    return rest - (rest > 10) - (rest > 101) - (rest > 1002);
}

static enum content judge(const struct call *call, int status, const char *payload, size_t size) {
    if (call->deletes) return status == STATUS_OK && size == 4 && *payload == ':' ? CORRECT : WRONG;
    bool short_reply = status == STATUS_OK && size == 5;
    if (call->write) return short_reply && !memcmp(payload, "+OK\r\n", 5) ? CORRECT : WRONG;
    if (short_reply && !memcmp(payload, "$-1\r\n", 5)) return MISSING;
    char expected[MAX_DATAGRAM];
    size_t value_size = replaying ? size_within(status, size) : call->value_size;
    // A read that went through the log comes back in RESP.
    size_t length = status == STATUS_OK ? sprintf(expected, "$%zu\r\n", value_size) : 0;
    make_value(expected + length, value_size, call->key);
    length += value_size;
    if (status == STATUS_OK) length = (char *)mempcpy(expected + length, "\r\n", 2) - expected;
    return size == length && !memcmp(payload, expected, size) ? CORRECT : WRONG;
}

// Replaces the answer with the leader's, once a majority has logged the request in one place.
static bool decided(struct call *call, uint32_t view, struct answer *answer) {
    struct ballot *ballot = NULL;
    for (int i = 0; i < call->ballots_used && i < BALLOTS; i++)
        if (call->ballots[i].view == view && call->ballots[i].index == answer->index)
            ballot = &call->ballots[i];
    if (!ballot) {
        ballot = &call->ballots[call->ballots_used++ % BALLOTS];
        *ballot = (struct ballot){.view = view, .index = answer->index};
    }
    ballot->voters |= 1u << answer->replica;
    if (answer->status != STATUS_LOGGED) {
        ballot->led = true;
        ballot->leader = *answer;
    }
    *answer = ballot->leader;
    return ballot->led && __builtin_popcount(ballot->voters) >= groups[call->group].majority;
}

static void on_answer(struct call *call, struct answer answer, nanos now) {
    if (call->write) {
        groups[call->group].index = answer.index;
        groups[call->group].learned = now;
    }
    if (answer.status == STATUS_EXPIRED && is_handshake(call)) {
        send_request(call, answer.index, now);
        handshakes -= !is_handshake(call);
        return;
    }
    if (replaying && answer.content == MISSING) {
        tally.misses += measured(now);
        answer.content = CORRECT;
    }
    if (answer.status == STATUS_EXPIRED) tally.unknown++;
    else if (answer.content == MISSING) tally.missing++;
    else if (answer.content == WRONG) tally.wrong++;
    else count_correct(call->write, call->group, answer.replica, answer.path, call->due, now);
    finish(call, answer.content == CORRECT);
}

static void on_refusal(struct call *call, int source, int status, nanos now) {
    tally.refusals[status]++;
    if (status == STATUS_STANDBY || status == STATUS_MOVED) {
        if (call->sent_to == source) transmit(call, ALL_SWITCHES, now);
    } else if (status == STATUS_LATE) {
        transmit(call, source, now);
    } else if (status == STATUS_FULL || status == STATUS_BUSY || status == STATUS_DOWN) {
        nanos soon = now + backoff(SECOND / 1000, call->attempts, MIN_RETRY);
        retry_by(call, earlier(soon, retry_at[call - calls]));
    } else {
        tally.wrong++;
        finish(call, false);
    }
}

static void on_packet(int source, const char *packet, size_t size, nanos now) {
    const struct header *header = (const struct header *)packet;
    if (size < sizeof *header || header->version != VERSION || header->op != OP_REPLY) return;
    uint64_t place = be64toh(header->session) - first_session;
    if (place >= (uint64_t)call_count || retry_at[place] == NEVER) return;
    struct call *call = &calls[place];
    if (call->number != be32toh(header->request) || header->replica >= MAX_REPLICAS) return;

    int status = header->status;
    if (status != STATUS_OK && status != STATUS_VALUE && status != STATUS_LOGGED &&
        status != STATUS_EXPIRED) {
        on_refusal(call, source, status, now);
        return;
    }
    follow(call, source, now);
    struct answer answer = {
        .status = status,
        .replica = header->replica,
        .path = header->path,
        .content = judge(call, status, packet + sizeof *header, size - sizeof *header),
        .index = be64toh(header->index),
    };
    bool any_replica = header->path == PATH_FAST || header->path == PATH_WAIT;
    bool sequenced = header->mode & MODE_SEQUENCED && !any_replica;
    if (!sequenced || decided(call, be32toh(header->order), &answer)) on_answer(call, answer, now);
}
