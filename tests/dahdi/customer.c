/* Usage: customer e1 FROM TO MOST_MICROSECONDS, or customer t1 FROM TO.
 *
 * Sends on one span, whose first channel is FROM, until the same comes out of another with every
 * timeslot in its place. On an E1 it also measures the delay. It shares no code with Plesio. */

#include <dahdi/user.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

enum { BLOCK_FRAMES = 32, GOOD_FRAMES = 16000, MOST_FRAMES = 8000 * 30, E1_WIDTH = 31, NUMBERED = 29 };

static int open_channel(int number, int width)
{
    struct dahdi_bufferinfo buffers = {.txbufpolicy = DAHDI_POLICY_IMMEDIATE, .numbufs = 32, .bufsize = BLOCK_FRAMES * width};
    int fd = open("/dev/dahdi/channel", O_RDWR | O_NONBLOCK);
    if (fd < 0 || ioctl(fd, DAHDI_SPECIFY, &number) || ioctl(fd, DAHDI_SET_BUFINFO, &buffers)) {
        perror("customer");
        exit(1);
    }
    return fd;
}

/* The top five bits are the timeslot, and the next two count frames. A T1 may rob the last.
 * An E1's last two timeslots have the frame's whole number. */
static int sample(int first, int slot, int frame)
{
    if (slot >= NUMBERED)
        return (slot == NUMBERED ? frame >> 8 : frame) & 0xFF;
    return (first + slot) << 3 | (frame & 3) << 1 | 1;
}

/* Starts both directions just after a tick, so that frame N is sent as frame N is received. */
static void fall_in_with_tick(int from, int to)
{
    int all = DAHDI_FLUSH_ALL;
    ioctl(to, DAHDI_FLUSH, &all);
    poll(&(struct pollfd){.fd = to, .events = POLLIN}, 1, 1000);
    ioctl(from, DAHDI_FLUSH, &all);
    ioctl(to, DAHDI_FLUSH, &all);
}

/* Sends `width` timeslots from `first` on. Returns the frames by which they lag, or -1 if they did
 * not come through. Only an E1's lag means anything. */
static int carry(int from, int to, int first, int width, int mask)
{
    unsigned char block[BLOCK_FRAMES * E1_WIDTH];
    int len = BLOCK_FRAMES * width, sent = 0, received = 0, good = 0, number = 0, event;

    fall_in_with_tick(from, to);
    while (good < GOOD_FRAMES && received < MOST_FRAMES) {
        for (;; sent += BLOCK_FRAMES) {
            for (int at = 0; at < len; at++)
                block[at] = sample(first, at % width, sent + at / width);
            if (write(from, block, len) != len)
                break;
        }
        ioctl(from, DAHDI_GETEVENT, &event);
        ioctl(to, DAHDI_GETEVENT, &event);
        usleep(10000);
        for (; read(to, block, len) == len; received += BLOCK_FRAMES)
            for (unsigned char *frame = block; frame < block + len; frame += width) {
                int right = 1;
                for (int slot = 0; slot < width; slot++)
                    right &= ((frame[slot] ^ sample(first, slot, number + 1)) & mask) == 0;
                good = right ? good + 1 : 0;
                number = width == E1_WIDTH ? frame[NUMBERED] << 8 | frame[NUMBERED + 1] : frame[0] >> 1;
            }
    }
    printf("timeslots %d to %d: %d frames in a row\n", first, first + width - 1, good);
    return good >= GOOD_FRAMES ? (received - 1 - number) & 0xFFFF : -1;
}

int main(int count, char **words)
{
    int from = atoi(words[2]), to = atoi(words[3]);

    if (strcmp(words[1], "e1") == 0) {
        int lag = carry(open_channel(from, E1_WIDTH), open_channel(to, E1_WIDTH), 1, E1_WIDTH, 0xFF);
        /* A software span passes a chunk in no time, where a wire takes a millisecond. */
        int microseconds = 125 * lag + 1000;
        if (lag >= 0)
            printf("delay from line to line: %d us\n", microseconds);
        return lag < 0 || microseconds > atoi(words[4]);
    }
    for (int timeslot = 2; timeslot <= 24; timeslot += 22) {
        int near = open_channel(from + timeslot - 1, 1), far = open_channel(to + timeslot - 1, 1), sent = timeslot % 15, seen;
        if (ioctl(near, DAHDI_SETTXBITS, &sent) || carry(near, far, timeslot, 1, 0xFE) < 0 || ioctl(far, DAHDI_GETRXBITS, &seen))
            return 1;
        printf("ABCD %x came out as %x\n", sent, seen & 0xF);
        if (sent != (seen & 0xF))
            return 1;
    }
    return 0;
}
