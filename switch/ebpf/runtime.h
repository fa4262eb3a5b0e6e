// v1model's fixed parts, around the four functions that c_source.py generates.
//
// A packet's cells and headers live in a per-CPU map and are volatile. The verifier does not track
// a map's contents, so its work grows with the size of a program and not with its number of paths.
#include "kernel.h"

enum {
    MAX_TAGS = 8,
    CHUNK = 256,
    MAX_CHUNKS = 64,
    LOOKUP_TRIES = 4,
    SPINS = 1024,
};

struct scratch {
    volatile u64 state[STATE_WORDS];
    volatile u64 after_ingress[STATE_WORDS];
    // The start of the frame, as it is parsed and then as it is deparsed.
    u8 bytes[2 * MAX_HEADER_BYTES + 16];
    u8 chunk[CHUNK];
    // A multicast group: the number of copies, then instance << 16 | port for each.
    volatile u64 group[1 + MAX_COPIES];
    // The bytes of header that the frame has now, and that the deparser has emitted.
    volatile u64 head, emitted;
    // A search of a ranked table: its key, the rule at hand, and the best one's rank and row.
    volatile u64 key[KEY_WORDS + 1], rule[1 + 3 * KEY_WORDS + ROW_WORDS], best[1 + ROW_WORDS];
    // A digest's number, and then its cells.
    u64 digest[DIGEST_WORDS];
};

MAP(scratch, PERCPU_ARRAY, 4, sizeof(struct scratch), 1, 0);
MAP(faults, PERCPU_ARRAY, 4, 8, FAULT_KINDS, 0);
MAP(lock_word, ARRAY, 4, 8, 1, 0);
// The server adds 1 before and after each change to a table or group.
MAP(generation, ARRAY, 4, 8, 1, 0);
MAP(port_of, HASH, 4, 4, DROP_PORT, 0);
MAP(ifindex_of, ARRAY, 4, 4, DROP_PORT, 0);
MAP(defaults, HASH, 4, 8 * ROW_WORDS, TABLES + 1, NO_PREALLOC);
// For each ranked table, a number above that of every slot in use.
MAP(slots, ARRAY, 4, 8, TABLES + 1, 0);
MAP(groups, HASH, 4, 8 * (1 + MAX_COPIES), MAX_MULTICAST_GROUPS, NO_PREALLOC);

#define CELL(word) s->state[word]
#define AT(type, base, offset) (*(volatile type *)((volatile u8 *)(base) + (offset)))

// Those that return int give -1 to drop the packet.
INLINE int parse(struct scratch *s);
INLINE int ingress(struct scratch *s);
INLINE int egress(struct scratch *s);
INLINE void deparse(struct scratch *s);

INLINE void *element(void *map, u32 index) {
    return map_lookup_elem(map, &index);
}

INLINE int fault(u32 kind) {
    u64 *count = element(&faults, kind);
    if (count)
        *count += 1;
    return -1;
}

INLINE void copy_words(volatile u64 *to, const volatile u64 *from, const int words) {
#pragma unroll
    for (int i = 0; i < words; i++)
        to[i] = from[i];
}

// The lesser of two lengths that are above 0. The verifier must see that too, and in older kernels
// it learns nothing from `n != 0`, which is what clang makes of `n > 0`.
INLINE u64 capped(u64 n, const u64 most) {
    n -= 1;
    OPAQUE(n);
    if (n > most - 1)
        n = most - 1;
    OPAQUE(n);
    return n + 1;
}

// Reads the generation, in order with the loads before and after it.
INLINE u64 generation_at(volatile u64 *now) {
    if (REORDERS_LOADS)
        barrier();
    u64 value = *now;
    if (REORDERS_LOADS)
        barrier();
    return value;
}

// Copies a map's value and returns 1, or returns 0 for a miss.
//
// The kernel reuses a replaced element at once, so a copy can be torn, and a search that overlaps a
// replacement can miss both elements. Either shows in the generation, and the look-up is repeated.
// It never waits for the server, which may have been stopped in the middle of a change.
INLINE int fetch(void *map, const void *key, volatile u64 *to, const int words) {
    volatile u64 *now = element(&generation, 0);
#pragma nounroll
    for (int tries = 0; now && tries < LOOKUP_TRIES; tries++) {
        u64 before = generation_at(now);
        volatile u64 *found = map_lookup_elem(map, key);
        if (found) {
            copy_words(to, found, words);
            if (generation_at(now) == before)
                return 1;
        } else if (generation_at(now) == before && (before % 2 == 0 || tries > 0)) {
            return 0;
        }
    }
    return fault(FAULT_UNSETTLED);
}

// A rule is its rank, then a mask, a low and a high value for each word of the key, then its row.
INLINE int consider(void *rules, u32 slot, const int key_words, const int row_words) {
    struct scratch *s = element(&scratch, 0);
    if (!s)
        return -1;
    int found = fetch(rules, &slot, s->rule, 1 + 3 * key_words + row_words);
    if (found < 0)
        s->best[0] = ~0ULL;
    if (found <= 0 || s->rule[0] <= s->best[0])
        return 0;
#pragma unroll
    for (int i = 0; i < key_words; i++) {
        u64 word = s->key[i] & s->rule[1 + 3 * i];
        if (word < s->rule[2 + 3 * i] || word > s->rule[3 + 3 * i])
            return 0;
    }
    s->best[0] = s->rule[0];
    copy_words(s->best + 1, s->rule + 1 + 3 * key_words, row_words);
    return 0;
}

// A table with priorities. `search_NAME` leaves the best rule for `key` in `best` and returns 1, or
// returns 0 for a miss. It starts again if a table changed meanwhile, or it could miss both an
// entry that goes and the one that came before to take over from it.
#define RANKED(name, number, key_words, row_words, size)                          \
    MAP(name, HASH, 4, 8 * (1 + 3 * key_words + row_words), size, NO_PREALLOC);   \
    GLOBAL int consider_##name(u32 slot) {                                        \
        return consider(&name, slot, key_words, row_words);                       \
    }                                                                             \
    GLOBAL int scan_##name(u32 used) {                                            \
        _Pragma("nounroll") for (u32 slot = 0; slot < MAX_RANKED_SIZE; slot++) {  \
            OPAQUE(used);                                                         \
            if (slot >= used || slot >= size)                                     \
                break;                                                            \
            consider_##name(slot);                                                \
        }                                                                         \
        return 0;                                                                 \
    }                                                                             \
    GLOBAL int search_##name(void) {                                              \
        struct scratch *s = element(&scratch, 0);                                 \
        volatile u64 *now = element(&generation, 0);                              \
        volatile u64 *used = element(&slots, number);                             \
        for (int tries = 0; s && now && used && tries < LOOKUP_TRIES; tries++) {  \
            u64 before = generation_at(now);                                      \
            s->best[0] = 0;                                                       \
            scan_##name(*used);                                                   \
            if (generation_at(now) == before && s->best[0] != ~0ULL)              \
                return s->best[0] != 0;                                           \
        }                                                                         \
        return fault(FAULT_UNSETTLED);                                            \
    }

INLINE void count(void *counter, u32 index, u64 length) {
    u64 *cell = element(counter, index);
    if (cell) {
        cell[0] += 1;
        cell[1] += length;
    }
}

INLINE u64 draw(u64 most) {
    u64 random = (u64)get_prandom_u32() << 32 | get_prandom_u32();
    return most == ~0ULL ? random : random % (most + 1);
}

INLINE u64 shift_left(u64 value, u64 by) {
    return by < 64 ? value << by : 0;
}

INLINE u64 shift_right(u64 value, u64 by) {
    return by < 64 ? value >> by : 0;
}

INLINE u64 shift_right_signed(s64 value, u64 by) {
    return value >> (by < 64 ? by : 63);
}

// bpf_spin_lock forbids map look-ups while it is held, so this lock is made of compare-and-swap.
GLOBAL int spin(void) {
    volatile u64 *word = element(&lock_word, 0);
#pragma nounroll
    for (int i = 0; word && i < SPINS; i++)
        if (*word == 0 && compare_and_swap(word, 0, 1) == 0)
            return 0;
    return -1;
}

GLOBAL int lock(void) {
#pragma nounroll
    for (int i = 0; i < LOCK_ROUNDS; i++)
        if (spin() == 0)
            return 0;
    return fault(FAULT_LOCK);
}

INLINE void unlock(void) {
    volatile u64 *word = element(&lock_word, 0);
    if (word)
        exchange(word, 0);
}

// The kernel takes VLAN tags out of a frame before TC sees it. This puts them back.
GLOBAL int restore_tags(struct __sk_buff *skb) {
    struct scratch *s = element(&scratch, 0);
    if (!s || skb_load_bytes(skb, 0, s->chunk, 12))
        return -1;
#pragma unroll
    for (int tags = 1; tags <= MAX_TAGS; tags++) {
        AT(u16, s->chunk, 8 + 4 * tags) = *(volatile u32 *)&skb->vlan_proto;
        AT(u16, s->chunk, 10 + 4 * tags) = BIG(16, *(volatile u32 *)&skb->vlan_tci);
        if (skb_vlan_pop(skb))
            return -1;
        if (!skb->vlan_present) {
            if (skb_change_head(skb, 4 * tags, 0))
                return -1;
            return skb_store_bytes(skb, 0, s->chunk, 12 + 4 * tags, 0) ? -1 : 0;
        }
    }
    return -1;
}

// Moves one chunk of the payload towards the frame's start. Returns 1 if there was none left.
GLOBAL int move_chunk(struct __sk_buff *skb, u32 from, u32 by) {
    struct scratch *s = element(&scratch, 0);
    if (!s)
        return -1;
    if (from >= skb->len)
        return 1;
    u64 n = capped(skb->len - from, CHUNK);
    if (skb_load_bytes(skb, from, s->chunk, n))
        return -1;
    return skb_store_bytes(skb, from - by, s->chunk, n, 0) ? -1 : 0;
}

// Makes room for `wanted` bytes of header where there are `head`.
GLOBAL int resize(struct __sk_buff *skb, u32 head, u32 wanted) {
    if (wanted > head)
        return skb_change_head(skb, wanted - head, 0) ? -1 : 0;
    int moved = 0;
#pragma nounroll
    for (int i = 0; moved == 0 && i <= MAX_CHUNKS; i++)
        moved = move_chunk(skb, head + i * CHUNK, head - wanted);
    return moved != 1 || skb_change_tail(skb, skb->len - (head - wanted), 0) ? -1 : 0;
}

// Runs egress and rewrites the frame. Returns the interface to send it on, or -1.
GLOBAL int leave(struct __sk_buff *skb) {
    struct scratch *s = element(&scratch, 0);
    if (!s)
        return -1;
    u32 port = CELL(EGRESS_PORT);
    if (EGRESS_LOCKS && lock() < 0)
        return -1;
    int outcome = egress(s);
    if (EGRESS_LOCKS)
        unlock();
    if (outcome < 0 || CELL(EGRESS_SPEC) == DROP_PORT)
        return -1;

    s->emitted = 0;
    deparse(s);
    if (s->emitted != s->head && resize(skb, s->head, s->emitted) < 0)
        return fault(FAULT_REWRITE);
    u64 n = s->head = s->emitted;
    if (n > MAX_HEADER_BYTES)
        return -1;
    if (n > 0 && skb_store_bytes(skb, 0, s->bytes, capped(n, MAX_HEADER_BYTES), RECOMPUTE_CSUM))
        return fault(FAULT_REWRITE);

    u32 *ifindex = element(&ifindex_of, port);
    return ifindex && *ifindex ? (int)*ifindex : fault(FAULT_NO_PORT);
}

GLOBAL int send_copy(struct __sk_buff *skb, u32 copy) {
    struct scratch *s = element(&scratch, 0);
    if (!s)
        return -1;
    copy_words(s->state, s->after_ingress, STATE_WORDS);
    CELL(EGRESS_PORT) = copy & 0xffff;
    CELL(EGRESS_RID) = copy >> 16;
    int ifindex = leave(skb);
    return ifindex > 0 && clone_redirect(skb, ifindex, 0) ? fault(FAULT_SEND) : 0;
}

GLOBAL int multicast(struct __sk_buff *skb) {
    struct scratch *s = element(&scratch, 0);
    if (!s)
        return -1;
    u32 group = CELL(MCAST_GRP);
    if (fetch(&groups, &group, s->group, 1 + MAX_COPIES) <= 0)
        return -1;
    copy_words(s->after_ingress, s->state, STATE_WORDS);
#pragma nounroll
    for (u64 i = 1; i <= MAX_COPIES && i <= s->group[0]; i++)
        send_copy(skb, s->group[i]);
    return 0;
}

SEC("classifier")
int harmonia_p4(struct __sk_buff *skb) {
    struct scratch *s = element(&scratch, 0);
    u32 *port = element(&port_of, skb->ifindex);
    if (!s || !port)
        return TC_ACT_SHOT;
#pragma unroll
    for (int i = 0; i < STATE_WORDS; i++)
        s->state[i] = 0;
    CELL(INGRESS_PORT) = *port;
    if (skb->vlan_present && restore_tags(skb) < 0) {
        fault(FAULT_REWRITE);
        return TC_ACT_SHOT;
    }
    u64 n = CELL(LENGTH) = skb->len;
    if (n < 1 || skb_load_bytes(skb, 0, s->bytes, capped(n, PARSED_BYTES)))
        return TC_ACT_SHOT;

    if (PARSER_LOCKS && lock() < 0)
        return TC_ACT_SHOT;
    parse(s);
    if (INGRESS_LOCKS && !PARSER_LOCKS && lock() < 0)
        return TC_ACT_SHOT;
    int outcome = ingress(s);
    if (INGRESS_LOCKS || PARSER_LOCKS)
        unlock();
    if (outcome < 0)
        return TC_ACT_SHOT;

    s->head = CELL(PARSED);
    if (CELL(MCAST_GRP)) {
        multicast(skb);
    } else if (CELL(EGRESS_SPEC) != DROP_PORT) {
        CELL(EGRESS_PORT) = CELL(EGRESS_SPEC);
        int ifindex = leave(skb);
        if (ifindex > 0)
            return redirect(ifindex, 0);
    }
    return TC_ACT_SHOT;
}
