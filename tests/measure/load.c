/* A libca client that loads a server through the channels r0, r1, ...
 *
 *     load read|monitor|latency CHANNELS SECONDS
 *
 * It prints "ready", starts when a line comes on standard input, and then prints:
 *     read      the number of reads
 *     monitor   the number of updates, and of values skipped by channels that count up by one
 *     latency   as monitor, and then for each update of the channel "sent" its age in microseconds;
 *               the value of that channel is a time of CLOCK_MONOTONIC
 */
#include <cadef.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { MOST_AGES = 100000 };

static atomic_long updates, skipped, open_reads, age_count;
static atomic_bool counting;
static double ages[MOST_AGES];
static sem_t round_over;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static double value_of(struct event_handler_args event) {
    if (event.status != ECA_NORMAL) exit(1);
    return ((const struct dbr_time_double *)event.dbr)->value;
}

static void note_read(struct event_handler_args event) {
    value_of(event);
    if (--open_reads == 0) sem_post(&round_over);
}

static void note_update(struct event_handler_args event) {
    double *before = event.usr, value = value_of(event);
    if (counting) {
        updates++;
        if (value > *before + 1) skipped += (long)(value - *before - 1);
    }
    *before = value;
}

static void note_age(struct event_handler_args event) {
    if (counting && age_count < MOST_AGES) ages[age_count++] = (now() - value_of(event)) * 1e6;
}

int main(int count, char **arguments) {
    if (count != 4) return 2;
    int reads = !strcmp(arguments[1], "read"), timed = !strcmp(arguments[1], "latency"), size = atoi(arguments[2]);
    double seconds = atof(arguments[3]), *before = calloc(size, sizeof(double));
    chid sent, *channels = calloc(size, sizeof(chid));

    sem_init(&round_over, 0, 0);
    ca_context_create(ca_enable_preemptive_callback);
    for (int index = 0; index < size; index++) {
        char name[32];
        snprintf(name, sizeof name, "r%d", index);
        ca_create_channel(name, NULL, NULL, 0, channels + index);
    }
    if (timed) ca_create_channel("sent", NULL, NULL, 0, &sent);
    if (ca_pend_io(60) != ECA_NORMAL) return 1;
    for (int index = 0; index < size && !reads; index++)
        ca_create_subscription(DBR_TIME_DOUBLE, 1, channels[index], DBE_VALUE, note_update, before + index, NULL);
    if (timed) ca_create_subscription(DBR_TIME_DOUBLE, 1, sent, DBE_VALUE, note_age, NULL, NULL);
    ca_pend_event(1);
    puts("ready");
    fflush(stdout);
    getchar();

    counting = 1;
    for (double end = now() + seconds; reads && now() < end; updates += size) {
        open_reads = size;
        for (int index = 0; index < size; index++) ca_get_callback(DBR_TIME_DOUBLE, channels[index], note_read, NULL);
        ca_flush_io();
        sem_wait(&round_over);
    }
    if (!reads) ca_pend_event(seconds);
    counting = 0;
    printf("result %ld %ld", (long)updates, (long)skipped);
    for (long index = 0; index < age_count; index++) printf(" %.0f", ages[index]);
    puts(" end");
    return 0;
}
