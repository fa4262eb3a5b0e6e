// The little of the kernel's BPF interface that the engine uses, so that it needs no system headers.
#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef long long s64;

// The start of a TC program's context.
struct __sk_buff {
    u32 len, pkt_type, mark, queue_mapping, protocol;
    u32 vlan_present, vlan_tci, vlan_proto;
    u32 priority, ingress_ifindex, ifindex;
};

enum { TC_ACT_SHOT = 2 };
enum { HASH = 1, ARRAY = 2, PROG_ARRAY = 3, PERCPU_ARRAY = 6, LPM_TRIE = 11, QUEUE = 22 };
enum { NO_PREALLOC = 1 };
enum { RECOMPUTE_CSUM = 1 };

#define SEC(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
// The verifier checks a global function once, however often a loop calls it.
#define GLOBAL __attribute__((noinline))

// libbpf reads a map's properties from the sizes of these members' types.
#define MAP(name, kind, key_bytes, value_bytes, entries, flags) \
    struct {                                                    \
        int (*type)[kind];                                      \
        int (*key_size)[key_bytes];                             \
        int (*value_size)[value_bytes];                         \
        int (*max_entries)[entries];                            \
        int (*map_flags)[flags];                                \
    } name SEC(".maps")

// Makes clang forget what it knows of a value, so that it keeps a check that the verifier needs.
#define OPAQUE(value) asm volatile("" : "+r"(value))

INLINE u64 compare_and_swap(volatile u64 *word, u64 expected, u64 value) {
    return __sync_val_compare_and_swap(word, expected, value);
}

INLINE u64 exchange(volatile u64 *word, u64 value) {
    return __sync_lock_test_and_set(word, value);
}

// BPF has no barrier instruction, but an exchange orders all accesses around it.
INLINE void barrier(void) {
    u64 word = 0, *address = &word;
    OPAQUE(address);
    exchange(address, 0);
}

#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define BIG(bits, value) __builtin_bswap##bits(value)
#else
#define BIG(bits, value) (value)
#endif

static void *(*const map_lookup_elem)(void *map, const void *key) = (void *)1;
static u64 (*const ktime_get_ns)(void) = (void *)5;
static u32 (*const get_prandom_u32)(void) = (void *)7;
static long (*const skb_store_bytes)(void *skb, u64 at, const void *from, u64 n, u64 flags) = (void *)9;
static long (*const tail_call)(void *skb, void *programs, u32 index) = (void *)12;
static long (*const clone_redirect)(void *skb, u32 ifindex, u64 flags) = (void *)13;
static long (*const skb_vlan_pop)(void *skb) = (void *)19;
static long (*const redirect)(u32 ifindex, u64 flags) = (void *)23;
static long (*const skb_load_bytes)(void *skb, u64 at, void *to, u64 n) = (void *)26;
static long (*const skb_change_tail)(void *skb, u32 length, u64 flags) = (void *)38;
static long (*const skb_change_head)(void *skb, u32 more, u64 flags) = (void *)43;
static long (*const map_push_elem)(void *map, const void *value, u64 flags) = (void *)87;
